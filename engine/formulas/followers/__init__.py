"""Formulas that follow one underlying: decrement, exposure and hedged."""
