"""The one layer through which data, labels and arguments enter the library."""
