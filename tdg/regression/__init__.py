"""The likelihoods behind the candidates: pooled ridge, crossed random slopes and Tucker."""
