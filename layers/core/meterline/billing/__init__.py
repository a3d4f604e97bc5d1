"""From usage to money. Each package imports only those listed after it.

statements     Closes periods, and adjusts them later
rating         What a customer's usage costs: charges, event prices and backtests
credits        Prepaid balances, and spends
subscriptions  Which terms bill which time
products       What is sold, and at which prices
prices         Tiers, periods, and the steps that give a bill's lines
"""
