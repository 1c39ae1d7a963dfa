"""Bond indices: coupon schedules, accrued interest, the index formula, yield and duration."""

from tickdex.engine.formulas.bonds.checks import check_bonds

__all__ = ["check_bonds"]
