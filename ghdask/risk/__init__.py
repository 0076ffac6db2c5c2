"""VaR, ES and allocation from draws."""
