"""Other tools as estimators. None of them runs any of jaxfit's numerical code."""
