"""The `jaxepi` command: arguments and printing, no numerics."""
