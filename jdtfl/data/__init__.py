"""Readers for users' files: data sets, measured channels, and the tables that hold both."""
