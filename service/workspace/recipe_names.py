"""The cookbook's recipes, each with its rulebooks in config/recipes."""

RECIPES = {
    "free-float": ("FLOAT50",),
    "sector-capped": ("SECTORS",),
    "5-10-40": ("UCITS30",),
    "momentum": ("MOMENTUM20",),
    "family": ("WORLD", "WORLD_NET", "WORLD_GROSS", "WORLD_USD"),
    "issuer-capped": ("BONDS",),
    "round-the-clock": ("COINS",),
    "leveraged": ("WORLD", "LONG2", "SHORT1"),
    "excess-return": ("WORLD", "EXCESS"),
    "volatility-target": ("WORLD", "TARGET10"),
    "cash": ("CASH",),
    "other-currency": ("WORLD", "IN_USD"),
    "hedged": ("WORLD", "HEDGED"),
    "blend": ("WORLD", "CASH", "BLEND"),
}
