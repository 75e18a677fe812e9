"""`python -m barycenter_jax`, which needs no installation."""

from barycenter_jax.cli import main

raise SystemExit(main())
