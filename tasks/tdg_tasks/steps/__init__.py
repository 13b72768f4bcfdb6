"""Each step reads its inputs, calls tdg and writes its outputs: `step(job, *references)`."""
