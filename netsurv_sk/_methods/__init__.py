"""The statistical methods: a cohort goes in, and a curve or a statistic comes out."""
