"""`python -m erlmix_dist` is the `erlmix` command."""

from erlmix_dist.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
