"""The divisor and units formulas, from close to close."""
