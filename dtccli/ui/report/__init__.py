"""The page that `pnl --report` writes: one HTML file, with no script and nothing to fetch."""

from dtccli.ui.report.page import check_report_path, save_report

__all__ = ["check_report_path", "save_report"]
