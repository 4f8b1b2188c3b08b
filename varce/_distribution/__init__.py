"""The sampling distribution of the ANOVA estimate, and planning with it."""
