"""How the numeric code runs: compilation, vector lanes and threads. No mathematics."""

LANES = 16  # float32 values in a SIMD vector of compiled code; see `lanes`
