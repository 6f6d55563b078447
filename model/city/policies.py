"""The paper's experiments."""

from citysweep.model.protocol import Policy

POLICIES: dict[str, Policy] = {
    "baseline": {},
    "low-income-cap": {"rc_income_cap": 0.3},
    "requalify": {"requalify": True},
    "low-cap-requalify": {"rc_income_cap": 0.3, "requalify": True},
    "more-rc": {"mandate": 1.5},
    "upzoning": {"upzoning": 1.1},
    "vouchers": {"tax_progressivity": 0.1783, "tax_level": 0.744},
    "less-rc": {"mandate": 0.5},
    "small-discount": {"rc_rent_ratio": 0.75},
    "small-units": {"rc_rent_cap": 0.2},
    "rc-to-periphery": {"rc_share_core": 0.0, "keep_rc_households": True},
    "rc-to-periphery-free-transit": {
        "rc_share_core": 0.0,
        "keep_rc_households": True,
        "free_transit": True,
        "balance_budget": True,
    },
    "tax-credit": {"tax_credit": 0.39, "balance_budget": True},
}
