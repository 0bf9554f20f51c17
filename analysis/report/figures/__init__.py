"""The report's charts, and how they are drawn for the page and for a paper."""
