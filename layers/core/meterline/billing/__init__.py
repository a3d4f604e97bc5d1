"""From usage to money. Each package imports only those listed after it.

statements     Closes periods, and adjusts them later
migrations     Moves a plan's subscribers to its present version
ingest         Spends, priced events, and the rollup with all that follows counting
limits         How much of its limits a customer has used, and the marks that it has reached
rating         What a customer's usage costs: charges, event prices and backtests
credits        Prepaid balances
plans          Price lists that subscriptions share
subscriptions  Which terms bill which time
products       What is sold, and at which prices
prices         Tiers, periods, and the steps that give a bill's lines
"""
