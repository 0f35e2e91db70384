"""From NumPy functions and ODEs to CasADi's."""
