"""The command line: options, messages and exit statuses. No mathematics."""
