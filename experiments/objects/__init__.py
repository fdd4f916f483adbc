"""Training and scoring the networks of `--objects`."""
