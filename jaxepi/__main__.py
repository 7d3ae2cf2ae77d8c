"""`python -m jaxepi`, the same as the `jaxepi` command."""

from .cli.main import main

raise SystemExit(main())
