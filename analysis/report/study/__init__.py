"""The part of a report that spans several data sets: a paper's table and methods paragraph."""
