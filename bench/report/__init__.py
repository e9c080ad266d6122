"""Turns a folder of benchmark results into charts, a comparison and one HTML page."""
