"""The ladder that trades: `dtc depth --trade`."""
