"""Files of genotypes, and other tables that have a column for each subject."""
