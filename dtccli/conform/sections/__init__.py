"""The cases, a file for each section. A case keeps its number from release to release."""
