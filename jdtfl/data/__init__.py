"""Whatever is read from users' files: data sets, clients and tables."""
