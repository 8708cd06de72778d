"""The additive engine: penalised regression on terms that the residuals call for."""
