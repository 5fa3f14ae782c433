"""Second derivatives. Their samples have the first derivatives where others have the payoff."""
