"""First-order indices from one draw for each scenario. See "Sensitivity" in docs/methods.md."""
