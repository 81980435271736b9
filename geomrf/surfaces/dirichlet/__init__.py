"""The spatial Dirichlet process of Duan, Guindani and Gelfand (2007)."""
