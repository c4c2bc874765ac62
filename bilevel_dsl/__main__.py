"""`python -m bilevel_dsl`."""

from bilevel_dsl.cli.main import main

raise SystemExit(main())
