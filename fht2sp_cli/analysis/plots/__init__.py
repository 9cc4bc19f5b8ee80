"""The figures. Only this package needs matplotlib, which is the optional extra `plot`."""
