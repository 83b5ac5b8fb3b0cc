"""Computing the patterns' values and derivatives in SIMD lanes, and joining them by the chain rule."""
