model_list:
  # This one calls no provider, so the budget can be tried for nothing.
  - model_name: mock
    litellm_params:
      model: openai/gpt-4o-mini
      mock_response: Hello from the mock.
  - model_name: gpt-4o-mini
    litellm_params:
      model: openai/gpt-4o-mini
      api_key: os.environ/OPENAI_API_KEY

litellm_settings:
  # token_budget.py, beside this file.
  callbacks: token_budget.budget
  # Otherwise a call with "no-log" hides its usage from the callback, and is charged all that it reserved.
  global_disable_no_log_param: true

general_settings:
  master_key: os.environ/LITELLM_MASTER_KEY
