"""The classes that constructors and selectors grow from."""
