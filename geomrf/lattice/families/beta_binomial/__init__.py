"""The spatial beta-binomial model of Kaiser, Cressie & Lee (2002)."""
