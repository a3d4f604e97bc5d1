"""From events to usage. It knows nothing of billing. Each package imports only those listed after it.

thresholds   Announces crossings
deletions    Deletes by customer or event type, as a job
usage        Answers reads
rollup       Applies the stream to the series, and builds meters
customers    Who is who: customers and their names
aggregators  A workspace's named views of its usage
series       How a customer's rows and totals are stored and read
meters       Filters, expressions and operations
senders      Other products' formats of events
events       Checks and stores events
"""
