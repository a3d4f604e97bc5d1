# The demo's catalogue. Amounts are in cents.
# The codes begin with demo-, so that the demo changes nothing of your own in the same workspace.

aggregators:
  - code: demo-calls
    name: API calls
    description: &generated Generated sample data
    unit_name: calls
    entity: api_call
    operation: count
    thresholds:
      - {name: Fair use, threshold_value: 600}
  - code: demo-tokens
    name: Tokens
    description: *generated
    unit_name: tokens
    entity: api_call
    operation: sum
    property: tokens
  - code: demo-seats
    name: Seats
    description: *generated
    unit_name: seats
    entity: seat
    operation: count
    type: licensed
    where:
      fields:
        - {property: deleted_at, operator: isNull}
  - code: demo-users
    name: Active users
    description: *generated
    unit_name: users
    entity: api_call
    operation: unique_count
    property: user
  - code: demo-blocks
    name: Token blocks
    description: *generated
    unit_name: blocks
    entity: api_call
    operation: sum
    expression: ceil(tokens / 1000)

products:
  - code: demo-api
    name: API
    description: *generated
    type: dynamic
    aggregator_id: demo-calls
    price_configurations:
      - currency: USD
        prices:
          - {type: volume, to: 100, amount: 0}
          - {type: volume, to: 400, amount: 8}
          - {type: volume, amount: 5}
        metering_filter:
          name: Small model
          configuration:
            fields:
              - {property: model, operator: equals, value: small}
      - currency: USD
        prices:
          - {type: volume, to: 100, amount: 40}
          - {type: volume, amount: 30}
        metering_filter:
          name: Large model
          configuration:
            fields:
              - {property: model, operator: equals, value: large}
  - code: demo-seats
    name: Seats
    description: *generated
    type: seat
    aggregator_id: demo-seats
    price_configurations:
      - currency: USD
        prices:
          - {type: volume, to: 5, amount: 1200}
          - {type: volume, amount: 900}
  - code: demo-platform
    name: Platform fee
    description: *generated
    type: flat_fee
    price_configurations:
      - currency: USD
        prices:
          - {type: fee, amount: 4900}
  - code: demo-credits
    name: Credits
    description: *generated
    type: credit
    credit_aggregators:
      - {aggregator_id: demo-tokens, weight: 0.001} # one credit buys a thousand tokens
    low_credits_threshold: 100

plans:
  - code: demo-team
    name: Team
    description: *generated
    currency: USD
    products:
      - {id: demo-platform, payment_schedule: start}
      - {id: demo-api}
      - {id: demo-seats}
    discounts:
      - {name: Welcome, discount_percent: 20, periods: 3}
    minimum_invoice_fee: 10000
    limits:
      - {code: tokens, aggregator_id: demo-tokens, max: 600000, action: alert, alert_at_percent: [80, 100]}
      - {code: cap, max: 50000} # on money
