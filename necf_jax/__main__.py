"""`python -m necf_jax` is `necf`."""

from necf_jax.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
