"""The built-in backends. They register through entry points, as a third party's would."""
