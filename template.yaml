AWSTemplateFormatVersion: "2010-09-09"
Transform: AWS::Serverless-2016-10-31
Description: Meterline, exact usage metering and pricing

# The local stack is wired from this file too: routes, gateway replies, tables and triggers.

Parameters:
  RateLimit:
    Type: Number
    Default: 50
    MinValue: 1
    Description: Requests a second for each workspace that has no limit of its own
  BurstLimit:
    Type: Number
    Default: 100
    MinValue: 1
    Description: Requests that such a workspace may send at once
  Architecture:
    Type: String
    Default: arm64
    AllowedValues: [arm64, x86_64]
    Description: The processor that the functions run on
  LogRetentionDays:
    Type: Number
    Default: 30
    AllowedValues: [1, 7, 14, 30, 90, 180, 365]
  AlarmEmail:
    Type: String
    Default: ""
    Description: An address to subscribe to the alarm topic, if any
  WebhookConcurrency:
    Type: Number
    Default: 2
    MinValue: 2
    MaxValue: 1000
    Description: Functions that may deliver webhooks at once, ten each. At most a quarter of the account's concurrency.
  DomainName:
    Type: String
    Default: ""
    AllowedPattern: '^(([a-z0-9]([a-z0-9-]*[a-z0-9])?\.)+[a-z][a-z0-9-]*[a-z0-9])?$'
    ConstraintDescription: must be a host name in lower case, such as meter.example.com
    Description: A name to serve the API at, without a path, if any. Hyperline's command line needs one without "api." in it.
  CertificateArn:
    Type: String
    Default: ""
    AllowedPattern: '^(arn:[a-z-]+:acm:[a-z0-9-]+:[0-9]{12}:certificate/.+)?$'
    ConstraintDescription: must be the ARN of a certificate in AWS Certificate Manager
    Description: A certificate for that name, in the stack's region
  AllowLoopbackWebhooks:
    Type: String
    Default: "false"
    AllowedValues: ["true", "false"]
    Description: Lets webhooks go to loopback addresses, also over HTTP. Only for tests on an emulator.

Rules:
  DomainNeedsCertificate:
    RuleCondition: !Not [!Equals [!Ref DomainName, ""]]
    Assertions:
      - {Assert: !Not [!Equals [!Ref CertificateArn, ""]], AssertDescription: DomainName needs CertificateArn}
  CertificateNeedsDomain:
    RuleCondition: !Not [!Equals [!Ref CertificateArn, ""]]
    Assertions:
      - {Assert: !Not [!Equals [!Ref DomainName, ""]], AssertDescription: CertificateArn needs DomainName}

Conditions:
  HasDomain: !Not [!Equals [!Ref DomainName, ""]]
  HasAlarmEmail: !Not [!Equals [!Ref AlarmEmail, ""]]

Globals:
  Function:
    Runtime: python3.13
    Handler: app.handler
    Architectures: [!Ref Architecture]
    MemorySize: 512
    Timeout: 28 # a second inside the gateway's 29
    Layers: [!Ref CoreLayer]
    LoggingConfig: {LogGroup: !Ref Logs, LogFormat: JSON}
    Environment:
      Variables:
        STACK_NAME: !Ref AWS::StackName
        EVENTS_TABLE: !Ref EventsTable
        USAGE_TABLE: !Ref UsageTable
        CONTROL_TABLE: !Ref ControlTable
        DELIVERY_QUEUE: !Ref DeliveryQueue
        ALLOW_LOOPBACK_WEBHOOKS: !Ref AllowLoopbackWebhooks
        DYNAMODB_ENDPOINT: "" # for sam local invoke, which can only override declared variables

Resources:
  CoreLayer:
    Type: AWS::Serverless::LayerVersion
    Properties:
      ContentUri: layers/core
      CompatibleRuntimes: [python3.13]
      RetentionPolicy: Delete
    Metadata:
      BuildMethod: makefile

  # Tables

  EventsTable:
    Type: AWS::DynamoDB::Table
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      PointInTimeRecoverySpecification: {PointInTimeRecoveryEnabled: true}
      BillingMode: PAY_PER_REQUEST
      AttributeDefinitions:
        - {AttributeName: pk, AttributeType: S}
        - {AttributeName: sk, AttributeType: S}
      KeySchema:
        - {AttributeName: pk, KeyType: HASH}
        - {AttributeName: sk, KeyType: RANGE}
      StreamSpecification: {StreamViewType: NEW_AND_OLD_IMAGES}

  UsageTable:
    Type: AWS::DynamoDB::Table
    Properties:
      BillingMode: PAY_PER_REQUEST
      AttributeDefinitions:
        - {AttributeName: pk, AttributeType: S}
        - {AttributeName: sk, AttributeType: S}
        - {AttributeName: ix, AttributeType: S}
      KeySchema:
        - {AttributeName: pk, KeyType: HASH}
        - {AttributeName: sk, KeyType: RANGE}
      GlobalSecondaryIndexes:
        - IndexName: AcrossCustomers
          KeySchema:
            - {AttributeName: ix, KeyType: HASH}
            - {AttributeName: sk, KeyType: RANGE}
          Projection: {ProjectionType: ALL}
      TimeToLiveSpecification: {AttributeName: expires, Enabled: true}

  ControlTable:
    Type: AWS::DynamoDB::Table
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      PointInTimeRecoverySpecification: {PointInTimeRecoveryEnabled: true}
      BillingMode: PAY_PER_REQUEST
      AttributeDefinitions:
        - {AttributeName: pk, AttributeType: S}
        - {AttributeName: sk, AttributeType: S}
      KeySchema:
        - {AttributeName: pk, KeyType: HASH}
        - {AttributeName: sk, KeyType: RANGE}
      StreamSpecification: {StreamViewType: NEW_IMAGE}
      TimeToLiveSpecification: {AttributeName: expires, Enabled: true}

  # The API

  Api:
    Type: AWS::Serverless::Api
    Properties:
      Name: !Ref AWS::StackName
      StageName: live
      OpenApiVersion: "3.0.1" # without it SAM adds a second stage
      EndpointConfiguration: {Type: REGIONAL}
      AlwaysDeploy: true
      ApiKeySourceType: AUTHORIZER
      # SAM adds the functions' routes to this body. Were `paths` empty, it would drop them all in silence.
      MergeDefinitions: true
      DefinitionBody:
        swagger: "2.0"
        info: {version: "1.0", title: !Ref AWS::StackName}
        # An update imports the body again, which resets a key source that the body does not name.
        x-amazon-apigateway-api-key-source: AUTHORIZER
        # Where no route matches, the gateway reads an Authorization header as an AWS signature, and may
        # answer 403. So every request matches one, and a function says 404. A mock integration would
        # fail on content types that it has no template for.
        paths:
          /:
            x-amazon-apigateway-any-method:
              security: [{NONE: []}, {api_key_false: []}] # SAM's marks for a public route
              responses: {}
              x-amazon-apigateway-integration:
                type: aws_proxy
                httpMethod: POST
                uri: !Sub "arn:${AWS::Partition}:apigateway:${AWS::Region}:lambda:path/2015-03-31/functions/${MetaFunction.Arn}/invocations"
          /{proxy+}:
            x-amazon-apigateway-any-method:
              security: [{NONE: []}, {api_key_false: []}]
              responses: {}
              x-amazon-apigateway-integration:
                type: aws_proxy
                httpMethod: POST
                uri: !Sub "arn:${AWS::Partition}:apigateway:${AWS::Region}:lambda:path/2015-03-31/functions/${MetaFunction.Arn}/invocations"
      # Bodies arrive as base64. As text, the gateway would replace bytes that are not UTF-8, and
      # escaping could push a body that is within our 4 MiB past Lambda's 6 MB.
      BinaryMediaTypes: ["*~1*"]
      Auth:
        ApiKeyRequired: true
        DefaultAuthorizer: Bearer
        Authorizers:
          Bearer:
            FunctionArn: !GetAtt AuthorizerFunction.Arn
            Identity: {Header: Authorization, ReauthorizeEvery: 60}
      # OpenMeter's clients show `detail`, and the gateway cannot vary these replies by route.
      GatewayResponses:
        UNAUTHORIZED:
          StatusCode: 401
          ResponseTemplates:
            application/json: '{"message":"The API key is missing, unknown or revoked; send Authorization: Bearer and a key","detail":"The API key is missing, unknown or revoked; send Authorization: Bearer and a key"}'
        MISSING_AUTHENTICATION_TOKEN:
          StatusCode: 404
          ResponseTemplates:
            application/json: '{"message":"There is no such route; /openapi.json lists them"}'
        THROTTLED:
          StatusCode: 429
          ResponseParameters: {Headers: {Retry-After: "'1'", x-ratelimit-reset: "'1'"}}
          ResponseTemplates:
            application/json: '{"message":"The workspace is over its rate limit; slow down, or send events in batches","detail":"The workspace is over its rate limit; slow down, or send events in batches"}'
        REQUEST_TOO_LARGE:
          StatusCode: 413
          ResponseTemplates:
            application/json: '{"message":"The body is larger than 4 MiB; send fewer events in each request","detail":"The body is larger than 4 MiB; send fewer events in each request"}'
        # The caller's key was good, but the usage plan does not know the workspace yet.
        INVALID_API_KEY:
          StatusCode: 503
          ResponseParameters: {Headers: {Retry-After: "'30'"}}
          ResponseTemplates:
            application/json: '{"message":"The workspace is not active at the gateway yet, which can take a few minutes; send the request again","detail":"The workspace is not active at the gateway yet, which can take a few minutes; send the request again"}'
        DEFAULT_5XX:
          StatusCode: 503
          ResponseParameters: {Headers: {Retry-After: "'2'"}}
          ResponseTemplates:
            application/json: '{"message":"Meterline could not answer; send the request again","detail":"Meterline could not answer; send the request again"}'

  UnknownRoutePermission:
    Type: AWS::Lambda::Permission
    Properties:
      FunctionName: !Ref MetaFunction
      Action: lambda:InvokeFunction
      Principal: apigateway.amazonaws.com
      SourceArn: !Sub "arn:${AWS::Partition}:execute-api:${AWS::Region}:${AWS::AccountId}:${Api}/*"

  # SAM's own Domain property cannot be made optional.
  Domain:
    Type: AWS::ApiGateway::DomainName
    Condition: HasDomain
    Properties:
      DomainName: !Ref DomainName
      RegionalCertificateArn: !Ref CertificateArn
      EndpointConfiguration: {Types: [REGIONAL]}
      SecurityPolicy: TLS_1_2

  # No base path, as some clients drop the path of the URL that they are given.
  DomainMapping:
    Type: AWS::ApiGateway::BasePathMapping
    Condition: HasDomain
    Properties: {DomainName: !Ref Domain, RestApiId: !Ref Api, Stage: !Ref Api.Stage}

  # SAM's own Auth.UsagePlan would add an enabled key that nobody asked for.
  UsagePlan:
    Type: AWS::ApiGateway::UsagePlan
    Properties:
      UsagePlanName: !Ref AWS::StackName
      ApiStages: [{ApiId: !Ref Api, Stage: !Ref Api.Stage}]
      Throttle: {RateLimit: !Ref RateLimit, BurstLimit: !Ref BurstLimit}

  # Functions. A transaction needs the permission of each action in it.

  AuthorizerFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/authorizer
      Policies:
        - Statement:
            - {Effect: Allow, Resource: !GetAtt ControlTable.Arn, Action: [dynamodb:GetItem]}

  MetaFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/meta
      Events:
        Health:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: get, Path: /health, Auth: {Authorizer: NONE, ApiKeyRequired: false}}
        OpenApi:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: get, Path: /openapi.json, Auth: {Authorizer: NONE, ApiKeyRequired: false}}

  ConsoleFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/console
      Events:
        Page:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: get, Path: /console, Auth: {Authorizer: NONE, ApiKeyRequired: false}}
        File:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: get, Path: "/console/{file}", Auth: {Authorizer: NONE, ApiKeyRequired: false}}

  IngestFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/ingest
      Policies:
        - Statement:
            - {Effect: Allow, Resource: !GetAtt EventsTable.Arn, Action: [dynamodb:UpdateItem, dynamodb:BatchGetItem, dynamodb:PutItem]}
            - Effect: Allow # only to see whether a stale event is a seat
              Resource: !GetAtt ControlTable.Arn
              Action: [dynamodb:GetItem]
              Condition: {"ForAllValues:StringLike": {"dynamodb:LeadingKeys": ["10:event type*"]}}
            - Effect: Allow # only to see deletions
              Resource: !GetAtt ControlTable.Arn
              Action: [dynamodb:Query]
              Condition: {"ForAllValues:StringLike": {"dynamodb:LeadingKeys": ["8:deletion*", "12:deletion job*"]}}
      Events:
        Send: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: /v1/events}}

  BatchFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/batch
      MemorySize: 1769 # for a whole processor
      Policies:
        - Statement:
            - {Effect: Allow, Resource: !GetAtt EventsTable.Arn, Action: [dynamodb:BatchGetItem, dynamodb:PutItem]}
            - {Effect: Allow, Resource: !GetAtt ControlTable.Arn, Action: [dynamodb:GetItem]}
            - Effect: Allow # only to see deletions
              Resource: !GetAtt ControlTable.Arn
              Action: [dynamodb:Query]
              Condition: {"ForAllValues:StringLike": {"dynamodb:LeadingKeys": ["8:deletion*", "12:deletion job*"]}}
      Events:
        Send: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: /v1/events/batch}}

  SendersFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/senders
      MemorySize: 1769
      Policies:
        - Statement:
            - {Effect: Allow, Resource: !GetAtt EventsTable.Arn, Action: [dynamodb:Query, dynamodb:BatchGetItem, dynamodb:PutItem]}
            - Effect: Allow # only to see deletions
              Resource: !GetAtt ControlTable.Arn
              Action: [dynamodb:Query]
              Condition: {"ForAllValues:StringLike": {"dynamodb:LeadingKeys": ["8:deletion*", "12:deletion job*"]}}
      Events:
        Send: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: /api/v1/events}}
        Batch: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: /api/v1/events/batch}}

  EventsFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/events
      MemorySize: 1769
      Policies:
        - Statement:
            - {Effect: Allow, Resource: !GetAtt EventsTable.Arn, Action: [dynamodb:BatchGetItem, dynamodb:Query, dynamodb:PutItem]}
            - {Effect: Allow, Resource: !GetAtt UsageTable.Arn, Action: [dynamodb:BatchGetItem, dynamodb:Query]}
            - {Effect: Allow, Resource: !Sub "${UsageTable.Arn}/index/AcrossCustomers", Action: [dynamodb:Query]}
            - {Effect: Allow, Resource: !GetAtt ControlTable.Arn, Action: [dynamodb:BatchGetItem, dynamodb:Query]}
            - Effect: Allow # for deletions and Idempotency-Key
              Resource: !GetAtt ControlTable.Arn
              Action: [dynamodb:GetItem, dynamodb:PutItem, dynamodb:DeleteItem]
      Events:
        List: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: /v1/events}}
        Delete: {Type: Api, Properties: {RestApiId: !Ref Api, Method: delete, Path: /v1/events}}
        Deletion: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/events/deletions/{id}"}}
        Types: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: /v1/event-types}}
        Status: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: /v1/status}}

  AggregatorsFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/aggregators
      Policies:
        - Statement:
            - Effect: Allow
              Resource: !GetAtt ControlTable.Arn
              Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query, dynamodb:PutItem, dynamodb:DeleteItem, dynamodb:ConditionCheckItem]
      Events:
        Create: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: /v1/aggregators}}
        List: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: /v1/aggregators}}
        Preview: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: /v1/aggregators/preview}}
        Get: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/aggregators/{id}"}}
        Update: {Type: Api, Properties: {RestApiId: !Ref Api, Method: put, Path: "/v1/aggregators/{id}"}}
        Delete: {Type: Api, Properties: {RestApiId: !Ref Api, Method: delete, Path: "/v1/aggregators/{id}"}}

  UsageFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/usage
      MemorySize: 1769
      Policies:
        - Statement:
            - {Effect: Allow, Resource: !GetAtt UsageTable.Arn, Action: [dynamodb:BatchGetItem, dynamodb:Query]}
            - Effect: Allow # only to save folds
              Resource: !GetAtt UsageTable.Arn
              Action: [dynamodb:PutItem]
              Condition: {"ForAllValues:StringLike": {"dynamodb:LeadingKeys": ["6:#folds*"]}}
            - {Effect: Allow, Resource: !Sub "${UsageTable.Arn}/index/AcrossCustomers", Action: [dynamodb:Query]}
            - Effect: Allow
              Resource: !GetAtt ControlTable.Arn
              Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query]
      Events:
        Customer: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/customers/{id}/usage"}}
        CustomerTotal: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/customers/{id}/usage/{aggregator_id}"}}
        CustomerTicks: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/customers/{id}/usage/{aggregator_id}/timeseries"}}
        CustomerGroups: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/customers/{id}/usage/{aggregator_id}/breakdown"}}
        CustomerEvents: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/customers/{id}/usage/{aggregator_id}/events"}}
        Aggregator: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/aggregators/{id}/usage"}}
        Ticks: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/aggregators/{id}/usage/timeseries"}}
        Groups: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/aggregators/{id}/usage/breakdown"}}
        Counted: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/aggregators/{id}/usage/events"}}
        ByCustomer: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/aggregators/{id}/usage/group-by-customer"}}

  CustomersFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/customers
      Policies:
        - Statement:
            - Effect: Allow
              Resource: !GetAtt ControlTable.Arn
              Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query, dynamodb:PutItem, dynamodb:DeleteItem]
      Events:
        Create: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: /v1/customers}}
        List: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: /v1/customers}}
        Get: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/customers/{id}"}}
        Update: {Type: Api, Properties: {RestApiId: !Ref Api, Method: put, Path: "/v1/customers/{id}"}}
        Delete: {Type: Api, Properties: {RestApiId: !Ref Api, Method: delete, Path: "/v1/customers/{id}"}}
        Batch: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: "/v1/customers/batch"}}
        Archive: {Type: Api, Properties: {RestApiId: !Ref Api, Method: put, Path: "/v1/customers/{id}/archive"}}
        Unarchive: {Type: Api, Properties: {RestApiId: !Ref Api, Method: put, Path: "/v1/customers/{id}/unarchive"}}
        Page: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: /v2/customers}}
        GetV2: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v2/customers/{id}"}}

  ProductsFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/products
      Policies:
        - Statement:
            - Effect: Allow
              Resource: !GetAtt ControlTable.Arn
              Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query, dynamodb:PutItem, dynamodb:DeleteItem, dynamodb:ConditionCheckItem]
      Events:
        Create: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: /v1/products}}
        List: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: /v1/products}}
        Currencies: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: /v1/currencies}}
        Get: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/products/{id}"}}
        Update: {Type: Api, Properties: {RestApiId: !Ref Api, Method: put, Path: "/v1/products/{id}"}}
        Delete: {Type: Api, Properties: {RestApiId: !Ref Api, Method: delete, Path: "/v1/products/{id}"}}
        PriceCreate: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: /v1/price-configurations}}
        PriceList: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: /v1/price-configurations}}
        PriceGet: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/price-configurations/{id}"}}
        PriceUpdate: {Type: Api, Properties: {RestApiId: !Ref Api, Method: put, Path: "/v1/price-configurations/{id}"}}
        PriceDelete: {Type: Api, Properties: {RestApiId: !Ref Api, Method: delete, Path: "/v1/price-configurations/{id}"}}
        Tiers: {Type: Api, Properties: {RestApiId: !Ref Api, Method: put, Path: "/v1/price-configurations/{id}/prices"}}
        Archive: {Type: Api, Properties: {RestApiId: !Ref Api, Method: put, Path: "/v1/products/{id}/archive"}}
        Unarchive: {Type: Api, Properties: {RestApiId: !Ref Api, Method: put, Path: "/v1/products/{id}/unarchive"}}
        ArchivePrice: {Type: Api, Properties: {RestApiId: !Ref Api, Method: put, Path: "/v1/price-configurations/{id}/archive"}}
        UnarchivePrice: {Type: Api, Properties: {RestApiId: !Ref Api, Method: put, Path: "/v1/price-configurations/{id}/unarchive"}}

  PlansFunction:
    Type: AWS::Serverless::Function
    DependsOn: BackfillFunction # that of an older release does not know a migration's job
    Properties:
      CodeUri: functions/plans
      Policies:
        - Statement:
            - Effect: Allow
              Resource: !GetAtt ControlTable.Arn
              Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query, dynamodb:PutItem, dynamodb:DeleteItem, dynamodb:ConditionCheckItem]
      Events:
        Create: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: /v1/plans}}
        List: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: /v1/plans}}
        Get: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/plans/{id}"}}
        Update: {Type: Api, Properties: {RestApiId: !Ref Api, Method: put, Path: "/v1/plans/{id}"}}
        Delete: {Type: Api, Properties: {RestApiId: !Ref Api, Method: delete, Path: "/v1/plans/{id}"}}
        Archive: {Type: Api, Properties: {RestApiId: !Ref Api, Method: put, Path: "/v1/plans/{id}/archive"}}
        Unarchive: {Type: Api, Properties: {RestApiId: !Ref Api, Method: put, Path: "/v1/plans/{id}/unarchive"}}
        Migrate: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: "/v1/plans/{id}/migrations"}}
        Migrations: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/plans/{id}/migrations"}}
        Migration: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/plans/{id}/migrations/{migration_id}"}}

  SubscriptionsFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/subscriptions
      Policies:
        - Statement:
            - {Effect: Allow, Resource: !GetAtt UsageTable.Arn, Action: [dynamodb:BatchGetItem]}
            - Effect: Allow
              Resource: !GetAtt ControlTable.Arn
              Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query, dynamodb:PutItem, dynamodb:DeleteItem, dynamodb:ConditionCheckItem]
      Events:
        Create: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: /v2/subscriptions}}
        List: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: /v2/subscriptions}}
        Get: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v2/subscriptions/{id}"}}
        Update: {Type: Api, Properties: {RestApiId: !Ref Api, Method: put, Path: "/v2/subscriptions/{id}"}}
        Delete: {Type: Api, Properties: {RestApiId: !Ref Api, Method: delete, Path: "/v2/subscriptions/{id}"}}
        Cancel: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: "/v1/subscriptions/{id}/cancel"}}
        Reinstate: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: "/v1/subscriptions/{id}/reinstate"}}
        Adjust: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: "/v1/subscriptions/{id}/adjustments"}}
        Adjustments: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/subscriptions/{id}/adjustments"}}
        DeleteAdjustment: {Type: Api, Properties: {RestApiId: !Ref Api, Method: delete, Path: "/v1/subscriptions/{id}/adjustments/{adjustment_id}"}}

  SimulateFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/simulate
      MemorySize: 1024
      Policies:
        - Statement:
            - {Effect: Allow, Resource: !GetAtt EventsTable.Arn, Action: [dynamodb:GetItem]}
            - {Effect: Allow, Resource: !GetAtt UsageTable.Arn, Action: [dynamodb:BatchGetItem, dynamodb:Query]}
            - Effect: Allow # only to save folds
              Resource: !GetAtt UsageTable.Arn
              Action: [dynamodb:PutItem]
              Condition: {"ForAllValues:StringLike": {"dynamodb:LeadingKeys": ["6:#folds*"]}}
            - Effect: Allow
              Resource: !GetAtt ControlTable.Arn
              Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query]
      Events:
        Simulate: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: /v1/events/simulate-prices}}

  CalculationsFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/calculations
      MemorySize: 1024
      Policies:
        - Statement:
            - {Effect: Allow, Resource: !GetAtt EventsTable.Arn, Action: [dynamodb:UpdateItem, dynamodb:BatchGetItem, dynamodb:PutItem]}
            - Effect: Allow
              Resource: !GetAtt UsageTable.Arn
              Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query, dynamodb:PutItem, dynamodb:DeleteItem, dynamodb:ConditionCheckItem]
            - Effect: Allow
              Resource: !GetAtt ControlTable.Arn
              Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query, dynamodb:PutItem, dynamodb:DeleteItem, dynamodb:ConditionCheckItem]
      Events:
        Send: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: /v1/events/prices}}
        List: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: /v1/events/prices}}

  PricingFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/pricing
      MemorySize: 1769
      Policies:
        - Statement:
            - {Effect: Allow, Resource: !GetAtt UsageTable.Arn, Action: [dynamodb:BatchGetItem, dynamodb:Query]}
            - Effect: Allow # only to save folds
              Resource: !GetAtt UsageTable.Arn
              Action: [dynamodb:PutItem]
              Condition: {"ForAllValues:StringLike": {"dynamodb:LeadingKeys": ["6:#folds*"]}}
            - {Effect: Allow, Resource: !Sub "${UsageTable.Arn}/index/AcrossCustomers", Action: [dynamodb:Query]}
            - Effect: Allow
              Resource: !GetAtt ControlTable.Arn
              Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query]
      Events:
        Charges: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v2/subscriptions/{id}/charges"}}
        LineEvents: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v2/subscriptions/{id}/events"}}
        Change: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: "/v2/subscriptions/{id}/preview"}}
        Preview: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: /v1/prices/preview}}
        Backtest: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: /v1/prices/backtest}}

  StatementsFunction:
    Type: AWS::Serverless::Function
    DependsOn: RollupFunction # it waits for a heartbeat, which the rollup of an older release passes over
    Properties:
      CodeUri: functions/statements
      MemorySize: 1769
      Policies:
        - Statement:
            - Effect: Allow # only for the heartbeat
              Resource: !GetAtt EventsTable.Arn
              Action: [dynamodb:BatchGetItem, dynamodb:PutItem]
              Condition: {"ForAllValues:StringLike": {"dynamodb:LeadingKeys": ["10:#heartbeat*"]}}
            - {Effect: Allow, Resource: !GetAtt UsageTable.Arn, Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query, dynamodb:PutItem]}
            - Effect: Allow
              Resource: !GetAtt ControlTable.Arn
              Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query, dynamodb:PutItem, dynamodb:DeleteItem, dynamodb:ConditionCheckItem]
      Events:
        Close: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: "/v1/subscriptions/{id}/close"}}
        Upcoming: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/subscriptions/{id}/upcoming-statements"}}
        List: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: /v1/statements}}
        Export: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: /v1/statements/export}}
        Get: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/statements/{id}"}}
        Pushes: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/statements/{id}/pushes"}}
        RecordPush: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: "/v1/statements/{id}/pushes"}}

  CreditsFunction:
    Type: AWS::Serverless::Function
    # Those of an older release do not know holds. One that they settled would still lapse.
    DependsOn: [IngestFunction, BatchFunction, SendersFunction, CalculationsFunction, RollupFunction, BackfillFunction]
    Properties:
      CodeUri: functions/credits
      MemorySize: 1769
      Policies:
        - Statement:
            - {Effect: Allow, Resource: !GetAtt EventsTable.Arn, Action: [dynamodb:BatchGetItem, dynamodb:PutItem]}
            - Effect: Allow
              Resource: !GetAtt UsageTable.Arn
              Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query, dynamodb:PutItem, dynamodb:DeleteItem, dynamodb:ConditionCheckItem]
            - Effect: Allow
              Resource: !GetAtt ControlTable.Arn
              Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query, dynamodb:PutItem, dynamodb:DeleteItem, dynamodb:ConditionCheckItem]
      Events:
        Spend: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: "/v1/events/spend"}}
        Open: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: "/v1/customers/{id}/credits"}}
        List: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/customers/{id}/credits"}}
        Get: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/customers/{id}/credits/{product_id}"}}
        Update: {Type: Api, Properties: {RestApiId: !Ref Api, Method: put, Path: "/v1/customers/{id}/credits/{product_id}"}}
        TopUp: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: "/v1/customers/{id}/credits/{product_id}/topup"}}
        Draw: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: "/v1/customers/{id}/credits/{product_id}/usage"}}
        Transactions: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/customers/{id}/credits/{product_id}/transactions"}}
        Expiry: {Type: Api, Properties: {RestApiId: !Ref Api, Method: patch, Path: "/v1/customers/{id}/credits/{product_id}/transactions/{transaction_id}"}}

  ClosingFunction:
    Type: AWS::Serverless::Function
    # Its first run enrols the subscriptions of an older release and starts the wait for the new storage
    # format, so it comes after all that write the one or use the other.
    DependsOn:
      [SubscriptionsFunction, RollupFunction, BackfillFunction, CalculationsFunction, SimulateFunction, UsageFunction, EventsFunction, PricingFunction]
    Properties:
      CodeUri: functions/closing
      MemorySize: 1769
      Timeout: 540
      Policies:
        - Statement:
            - Effect: Allow # only for the heartbeat
              Resource: !GetAtt EventsTable.Arn
              Action: [dynamodb:BatchGetItem, dynamodb:PutItem]
              Condition: {"ForAllValues:StringLike": {"dynamodb:LeadingKeys": ["10:#heartbeat*"]}}
            - {Effect: Allow, Resource: !GetAtt UsageTable.Arn, Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query, dynamodb:PutItem]}
            - Effect: Allow
              Resource: !GetAtt ControlTable.Arn
              Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query, dynamodb:PutItem, dynamodb:DeleteItem, dynamodb:ConditionCheckItem]
      Events:
        Schedule: {Type: Schedule, Properties: {Schedule: rate(10 minutes)}}

  EndpointsFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/endpoints
      Policies:
        - Statement:
            - Effect: Allow
              Resource: !GetAtt ControlTable.Arn
              Action: [dynamodb:GetItem, dynamodb:Query, dynamodb:PutItem, dynamodb:DeleteItem]
      Events:
        Create: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: /v1/webhooks/endpoints}}
        List: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: /v1/webhooks/endpoints}}
        Get: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/webhooks/endpoints/{id}"}}
        Update: {Type: Api, Properties: {RestApiId: !Ref Api, Method: put, Path: "/v1/webhooks/endpoints/{id}"}}
        Delete: {Type: Api, Properties: {RestApiId: !Ref Api, Method: delete, Path: "/v1/webhooks/endpoints/{id}"}}
        Messages: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: /v1/webhooks/messages}}
        Message: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/webhooks/messages/{id}"}}
        Resend: {Type: Api, Properties: {RestApiId: !Ref Api, Method: post, Path: "/v1/webhooks/messages/{id}/resend"}}

  LimitsFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/limits
      MemorySize: 1769
      Policies:
        - Statement:
            # It writes only saved sums and folds.
            - {Effect: Allow, Resource: !GetAtt UsageTable.Arn, Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query, dynamodb:PutItem]}
            - {Effect: Allow, Resource: !GetAtt ControlTable.Arn, Action: [dynamodb:BatchGetItem, dynamodb:Query]}
      Events:
        Get: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: "/v1/customers/{id}/limits"}}
        Reached: {Type: Api, Properties: {RestApiId: !Ref Api, Method: get, Path: /v1/limits/reached}}

  RollupFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/rollup
      MemorySize: 1024
      Timeout: 120
      Policies:
        - Statement:
            # To see whether a seat whose old version it keeps has been deleted since.
            - {Effect: Allow, Resource: !GetAtt EventsTable.Arn, Action: [dynamodb:BatchGetItem]}
            - Effect: Allow
              Resource: !GetAtt UsageTable.Arn
              Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query, dynamodb:PutItem, dynamodb:DeleteItem, dynamodb:ConditionCheckItem]
            - Effect: Allow
              Resource: !GetAtt ControlTable.Arn
              Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query, dynamodb:PutItem, dynamodb:DeleteItem, dynamodb:ConditionCheckItem]
            - {Effect: Allow, Resource: !GetAtt FailedBatches.Arn, Action: [s3:ListBucket]}
            - {Effect: Allow, Resource: !Sub "${FailedBatches.Arn}/*", Action: [s3:PutObject]}
            - Effect: Allow
              Resource: !GetAtt EventsTable.StreamArn
              Action: [dynamodb:DescribeStream, dynamodb:GetRecords, dynamodb:GetShardIterator, dynamodb:ListStreams]

  # SAM's own DynamoDB event would let the function read every stream in the account.
  RollupTrigger:
    Type: AWS::Lambda::EventSourceMapping
    Properties:
      FunctionName: !Ref RollupFunction
      EventSourceArn: !GetAtt EventsTable.StreamArn
      StartingPosition: TRIM_HORIZON
      BatchSize: 1000
      FunctionResponseTypes: [ReportBatchItemFailures]
      # The function sets aside what it can never apply. This narrows down what kills it outright.
      BisectBatchOnFunctionError: true
      # No limits: records that are handed back while storage fails would use them up.
      MaximumRetryAttempts: -1
      MaximumRecordAgeInSeconds: -1
      DestinationConfig: {OnFailure: {Destination: !GetAtt FailedBatches.Arn}}
      MetricsConfig: {Metrics: [EventCount]}

  BackfillFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/backfill
      # A long job wakes the function again after each shift. Lambda does not follow a chain through
      # DynamoDB today, and must not end this one if it learns to.
      RecursiveLoop: Allow
      MemorySize: 1024
      Timeout: 300
      Policies:
        - Statement:
            - {Effect: Allow, Resource: !GetAtt EventsTable.Arn, Action: [dynamodb:BatchGetItem, dynamodb:PutItem]}
            - Effect: Allow
              Resource: !GetAtt UsageTable.Arn
              Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query, dynamodb:PutItem, dynamodb:DeleteItem, dynamodb:ConditionCheckItem]
            - {Effect: Allow, Resource: !Sub "${UsageTable.Arn}/index/AcrossCustomers", Action: [dynamodb:Query]}
            - Effect: Allow
              Resource: !GetAtt ControlTable.Arn
              Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query, dynamodb:PutItem, dynamodb:DeleteItem, dynamodb:ConditionCheckItem]
            - Effect: Allow
              Resource: !GetAtt ControlTable.StreamArn
              Action: [dynamodb:DescribeStream, dynamodb:GetRecords, dynamodb:GetShardIterator, dynamodb:ListStreams]

  BackfillTrigger:
    Type: AWS::Lambda::EventSourceMapping
    Properties:
      FunctionName: !Ref BackfillFunction
      EventSourceArn: !GetAtt ControlTable.StreamArn
      StartingPosition: TRIM_HORIZON
      BatchSize: 10
      FunctionResponseTypes: [ReportBatchItemFailures]
      MaximumRetryAttempts: -1
      MaximumRecordAgeInSeconds: -1
      FilterCriteria:
        Filters: [{Pattern: '{"dynamodb":{"NewImage":{"wake":{"S":["backfill"]}}}}'}]

  # Webhooks

  OutboxFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/outbox
      Timeout: 120
      Policies:
        - Statement:
            - Effect: Allow
              Resource: !GetAtt ControlTable.Arn
              Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query, dynamodb:PutItem, dynamodb:DeleteItem]
            - Effect: Allow
              Resource: !GetAtt ControlTable.StreamArn
              Action: [dynamodb:DescribeStream, dynamodb:GetRecords, dynamodb:GetShardIterator, dynamodb:ListStreams]
            - {Effect: Allow, Resource: !GetAtt DeliveryQueue.Arn, Action: [sqs:SendMessage]}

  OutboxTrigger:
    Type: AWS::Lambda::EventSourceMapping
    Properties:
      FunctionName: !Ref OutboxFunction
      EventSourceArn: !GetAtt ControlTable.StreamArn
      StartingPosition: TRIM_HORIZON
      BatchSize: 100
      FunctionResponseTypes: [ReportBatchItemFailures]
      MaximumRetryAttempts: -1
      MaximumRecordAgeInSeconds: -1
      FilterCriteria:
        Filters: [{Pattern: '{"dynamodb":{"NewImage":{"wake":{"S":["outbox"]}}}}'}]

  DeliveryQueue:
    Type: AWS::SQS::Queue
    Properties:
      VisibilityTimeout: 360 # six times the function's timeout
      MessageRetentionPeriod: 1209600
      # An endpoint's failures are retried by the function. Only its own failures count here.
      RedrivePolicy: {deadLetterTargetArn: !GetAtt DeadLetters.Arn, maxReceiveCount: 10}

  DeadLetters:
    Type: AWS::SQS::Queue
    Properties:
      MessageRetentionPeriod: 1209600

  WebhooksFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/webhooks
      # A delivery queues itself over 100 times, and Lambda would end the chain after about 16.
      # Its own limits end it: 13 tries, or 3 days.
      RecursiveLoop: Allow
      Timeout: 60
      Policies:
        - Statement:
            - Effect: Allow
              Resource: !GetAtt ControlTable.Arn
              Action: [dynamodb:GetItem, dynamodb:PutItem, dynamodb:DeleteItem]
            - Effect: Allow
              Resource: !GetAtt DeliveryQueue.Arn
              Action: [sqs:SendMessage, sqs:ReceiveMessage, sqs:DeleteMessage, sqs:GetQueueAttributes]

  WebhooksTrigger:
    Type: AWS::Lambda::EventSourceMapping
    Properties:
      FunctionName: !Ref WebhooksFunction
      EventSourceArn: !GetAtt DeliveryQueue.Arn
      BatchSize: 10
      FunctionResponseTypes: [ReportBatchItemFailures]
      # So that slow endpoints cannot take the account's concurrency, which may be 10, from ingestion.
      # Reserving some for ingestion would fail to deploy there: Lambda keeps 100 unreserved.
      ScalingConfig: {MaximumConcurrency: !Ref WebhookConcurrency}

  # Operations

  Logs:
    Type: AWS::Logs::LogGroup
    Properties:
      RetentionInDays: !Ref LogRetentionDays

  # Of the failure destinations, only S3 keeps the records themselves.
  FailedBatches:
    Type: AWS::S3::Bucket
    Properties:
      PublicAccessBlockConfiguration:
        {BlockPublicAcls: true, BlockPublicPolicy: true, IgnorePublicAcls: true, RestrictPublicBuckets: true}
      LifecycleConfiguration:
        Rules: [{Status: Enabled, ExpirationInDays: 30}]

  Alarms:
    Type: AWS::SNS::Topic

  AlarmSubscription:
    Type: AWS::SNS::Subscription
    Condition: HasAlarmEmail
    Properties: {TopicArn: !Ref Alarms, Protocol: email, Endpoint: !Ref AlarmEmail}

  RollupLagAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Usage is more than five minutes behind the events
      Namespace: AWS/Lambda
      MetricName: IteratorAge
      Dimensions: [{Name: FunctionName, Value: !Ref RollupFunction}]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      Threshold: 300000
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  # Lambda publishes IteratorAge only after a batch, so a trigger that has stopped needs another witness.
  RollupSilentAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A heartbeat or a batch has waited over five minutes to be counted; run meterline doctor
      Namespace: Meterline
      MetricName: SecondsUncounted
      Dimensions: [{Name: service, Value: !Ref AWS::StackName}]
      Statistic: Maximum
      Period: 1200
      EvaluationPeriods: 1
      Threshold: 300
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  RecordsLostAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Stream records may be lost, and no period closes; run meterline audit --repair
      Namespace: Meterline
      MetricName: RecordsLost
      Dimensions: [{Name: service, Value: !Ref AWS::StackName}]
      Statistic: Sum
      Period: 1200
      EvaluationPeriods: 1
      Threshold: 0
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  ScheduleStoppedAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The schedule has not run for half an hour, so nothing checks the stream or closes periods
      Namespace: AWS/Lambda
      MetricName: Invocations
      Dimensions: [{Name: FunctionName, Value: !Ref ClosingFunction}]
      Statistic: Sum
      Period: 600
      EvaluationPeriods: 3
      Threshold: 1
      ComparisonOperator: LessThanThreshold
      TreatMissingData: breaching
      AlarmActions: [!Ref Alarms]

  ClosingErrorsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The closing function has crashed, or run out of time or memory
      Namespace: AWS/Lambda
      MetricName: Errors
      Dimensions: [{Name: FunctionName, Value: !Ref ClosingFunction}]
      Statistic: Sum
      Period: 1200
      EvaluationPeriods: 1
      Threshold: 0
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  RollupErrorsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The rollup function has crashed, or run out of time or memory
      Namespace: AWS/Lambda
      MetricName: Errors
      Dimensions: [{Name: FunctionName, Value: !Ref RollupFunction}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      Threshold: 0
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  BackfillErrorsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The backfill function has crashed, or run out of time or memory
      Namespace: AWS/Lambda
      MetricName: Errors
      Dimensions: [{Name: FunctionName, Value: !Ref BackfillFunction}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      Threshold: 0
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  OutboxErrorsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The outbox function has crashed, or run out of time or memory
      Namespace: AWS/Lambda
      MetricName: Errors
      Dimensions: [{Name: FunctionName, Value: !Ref OutboxFunction}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      Threshold: 0
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  WebhooksErrorsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The webhooks function has crashed, or run out of time or memory
      Namespace: AWS/Lambda
      MetricName: Errors
      Dimensions: [{Name: FunctionName, Value: !Ref WebhooksFunction}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      Threshold: 0
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  WorkOverdueAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A message has waited for fifteen minutes, or a job for six hours; run meterline doctor
      Namespace: Meterline
      MetricName: WorkOverdue
      Dimensions: [{Name: service, Value: !Ref AWS::StackName}]
      Statistic: Sum
      Period: 1200
      EvaluationPeriods: 1
      Threshold: 0
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  BackfillLagAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: New aggregators and deletions wait more than fifteen minutes for their turn
      Namespace: AWS/Lambda
      MetricName: IteratorAge
      Dimensions: [{Name: FunctionName, Value: !Ref BackfillFunction}]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      Threshold: 900000
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  FailedRecordsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The rollup set a record aside; run meterline audit --repair
      Namespace: Meterline
      MetricName: RecordsFailed
      Dimensions: [{Name: service, Value: !Ref AWS::StackName}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      Threshold: 0
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  FailedBatchesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Lambda gave up on stream records; run meterline audit --repair
      Namespace: AWS/Lambda
      MetricName: OnFailureDestinationDeliveredEventCount
      Dimensions: [{Name: EventSourceMappingUUID, Value: !Ref RollupTrigger}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      Threshold: 0
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  NotClosedAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: For an hour, every run has left a subscription unclosed; the log names it and the cause
      Namespace: Meterline
      MetricName: SubscriptionsNotClosed
      Dimensions: [{Name: service, Value: !Ref AWS::StackName}]
      Statistic: Sum
      Period: 1200
      EvaluationPeriods: 3
      Threshold: 0
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  StatementRefusedAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Closing has refused a statement that would bill time twice or credit more than was billed
      Namespace: Meterline
      MetricName: StatementsRefused
      Dimensions: [{Name: service, Value: !Ref AWS::StackName}]
      Statistic: Sum
      Period: 1200
      EvaluationPeriods: 1
      Threshold: 0
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  ServerErrorsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The API is answering with 5xx
      Namespace: AWS/ApiGateway
      MetricName: 5XXError
      Dimensions: [{Name: ApiName, Value: !Ref AWS::StackName}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      Threshold: 5
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  EventsThrottlesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: DynamoDB is throttling ingestion
      Namespace: AWS/DynamoDB
      MetricName: WriteThrottleEvents
      Dimensions: [{Name: TableName, Value: !Ref EventsTable}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      Threshold: 100
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  UsageThrottlesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: DynamoDB is throttling the rollup
      Namespace: AWS/DynamoDB
      MetricName: WriteThrottleEvents
      Dimensions: [{Name: TableName, Value: !Ref UsageTable}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      Threshold: 100
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  # A table's own figure leaves out its index.
  IndexThrottlesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: DynamoDB is throttling the Usage table's index, which holds back the rollup
      Namespace: AWS/DynamoDB
      MetricName: WriteThrottleEvents
      Dimensions: [{Name: TableName, Value: !Ref UsageTable}, {Name: GlobalSecondaryIndexName, Value: AcrossCustomers}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      Threshold: 100
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  ControlThrottlesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: DynamoDB is throttling statements, spends, jobs or webhooks
      Namespace: AWS/DynamoDB
      MetricName: WriteThrottleEvents
      Dimensions: [{Name: TableName, Value: !Ref ControlTable}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      Threshold: 100
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  LambdaThrottlesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The account has reached its limit of concurrent functions
      Namespace: AWS/Lambda
      MetricName: Throttles
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      Threshold: 0
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  OutboxLagAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Webhook messages wait more than five minutes to be queued
      Namespace: AWS/Lambda
      MetricName: IteratorAge
      Dimensions: [{Name: FunctionName, Value: !Ref OutboxFunction}]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      Threshold: 300000
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  DeliveryLagAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Webhook deliveries have stood in the queue for an hour; run meterline doctor
      Namespace: AWS/SQS
      MetricName: ApproximateAgeOfOldestMessage
      Dimensions: [{Name: QueueName, Value: !GetAtt DeliveryQueue.QueueName}]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      Threshold: 3600
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  DeadLettersAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The webhooks function keeps failing on a delivery
      Namespace: AWS/SQS
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{Name: QueueName, Value: !GetAtt DeadLetters.QueueName}]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      Threshold: 0
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

Outputs:
  Url:
    Description: The base URL of the API
    Value: !Sub "https://${Api}.execute-api.${AWS::Region}.${AWS::URLSuffix}/live"
  Console:
    Value: !Sub "https://${Api}.execute-api.${AWS::Region}.${AWS::URLSuffix}/live/console"
  DomainUrl:
    Condition: HasDomain
    Description: The base URL for clients, once DNS points at DomainTarget
    Value: !Sub "https://${DomainName}"
  DomainTarget:
    Condition: HasDomain
    Description: The target of the domain's CNAME or alias record
    Value: !GetAtt Domain.RegionalDomainName
  ClosingFunction: {Value: !Ref ClosingFunction}
  StorageFormat: {Value: "2"}
  ApiId: {Value: !Ref Api}
  Stage: {Value: live}
  UsagePlanId: {Value: !Ref UsagePlan}
  EventsTable: {Value: !Ref EventsTable}
  UsageTable: {Value: !Ref UsageTable}
  ControlTable: {Value: !Ref ControlTable}
  FailedBatches: {Value: !Ref FailedBatches}
  DeadLetters: {Value: !Ref DeadLetters}
  AlarmTopic: {Value: !Ref Alarms}
  LogGroup: {Value: !Ref Logs}
