"""A token budget for each user of LiteLLM's proxy, kept by the Tallyline player at TALLYLINE_PLAYER.

Before a call, this reserves the most tokens that the call can use. Afterwards it settles what the call did use.
"""

import asyncio
import json
import logging
import uuid
from typing import Any

from fastapi import HTTPException
from litellm.integrations.custom_logger import CustomLogger
from litellm.proxy._types import UserAPIKeyAuth

import tallyline

# The bound on an answer whose caller gave none.
DEFAULT_MAX_TOKENS = 1024
# What a provider may add to a prompt: its chat template, and its instructions for tools.
TEMPLATE_TOKENS = 64
TOOL_TOKENS = 1024
# A call that has not ended by then is charged all that it reserved.
LONGEST_CALL_SECONDS = 900

PROMPT_FIELDS = ("messages", "system", "tools", "tool_choice", "functions", "function_call", "response_format")
# Only fields that are known to be bounded pass, since LiteLLM and the providers keep adding ones that are not.
# Add a field only if it cannot lift `max_tokens`, repeat the call, or bring in text that the request does not show.
COMMON_FIELDS = {
    *("model", "user", "metadata", "litellm_metadata", "tags", "cache", "no-log", "api_key"),
    # LiteLLM also fills these in from a request's headers and query.
    *("timeout", "stream_timeout", "client_side_timeout", "keepalive_seconds", "ttl", "api_version", "organization"),
    *("litellm_session_id", "litellm_trace_id"),
}
CALL_FIELDS = {
    "aembedding": {*COMMON_FIELDS, "input", "input_type", "dimensions", "encoding_format"},
    "acompletion": {
        *COMMON_FIELDS,
        *PROMPT_FIELDS,
        *("max_tokens", "max_completion_tokens", "n", "stream", "stream_options", "stop", "parallel_tool_calls"),
        *("temperature", "top_p", "top_k", "seed", "frequency_penalty", "presence_penalty", "logit_bias"),
        *("logprobs", "top_logprobs", "reasoning_effort", "thinking", "verbosity", "service_tier", "store"),
        *("safety_identifier", "prompt_cache_key", "prompt_cache_retention"),
    },
}
MESSAGE_FIELDS = {
    *("role", "content", "name", "tool_calls", "tool_call_id", "function_call", "cache_control"),
    # Callers send these back with an earlier answer.
    *("refusal", "annotations", "reasoning_content", "thinking_blocks", "provider_specific_fields"),
}
TOOL_FIELDS = {"type", "function", "cache_control"}
HOLD_KEY = "tallyline_hold"

logger = logging.getLogger("token_budget")


def trackers(key: UserAPIKeyAuth) -> list[str]:
    """The budgets that a call must fit. They go by its API key, since a caller can put any `user` in the body."""
    return [f"user:{key.user_id or key.team_id or 'anonymous'}"]


def bound(data: dict[str, Any], call_type: str) -> int:
    """Returns the most tokens that a call can use, and gives it a `max_tokens` if it has none."""
    if unbounded := unbounded_part(data, call_type):
        raise HTTPException(400, f"the token budget cannot bound the cost of {unbounded}")
    if call_type == "aembedding":
        return size(data.get("input")) + TEMPLATE_TOKENS
    limits = [name for name in ("max_tokens", "max_completion_tokens") if data.get(name) is not None]
    if not limits:
        data["max_tokens"], limits = DEFAULT_MAX_TOKENS, ["max_tokens"]
    prompt = sum(size(data[name]) for name in PROMPT_FIELDS if data.get(name)) + TEMPLATE_TOKENS
    if data.get("tools") or data.get("functions") or data.get("response_format"):
        prompt += TOOL_TOKENS
    choices = 1 if data.get("n") is None else count(data, "n")
    return prompt + choices * max(count(data, name) for name in limits)


def unbounded_part(data: dict[str, Any], call_type: str) -> str | None:
    if call_type not in CALL_FIELDS:
        return f"a call of type {call_type}"
    if "," in str(data.get("model")):
        return "a call to several models"
    tools, messages = data.get("tools") or [], data.get("messages") or []
    if any(tool.get("type") != "function" for tool in tools):
        return "a tool that the provider runs"
    if not is_text(data.get("input")) or not all(is_text(message.get("content")) for message in messages):
        return "content that is not text"
    # By now `data` also has LiteLLM's own fields and the API key's settings, so this goes by what the caller sent.
    request = data["proxy_server_request"]
    sent = {**request["body"], **dict.fromkeys(request["credential_fields"], True)}
    unknown = unknown_fields([sent], CALL_FIELDS[call_type])
    unknown += unknown_fields(messages, MESSAGE_FIELDS) + unknown_fields(tools, TOOL_FIELDS)
    return f"the field {unknown[0]}" if unknown else None


def unknown_fields(objects: list[dict[str, Any]], known: set[str]) -> list[str]:
    return [name for fields in objects for name, value in fields.items() if name not in known and value is not None]


def is_text(content: object) -> bool:
    if isinstance(content, list):
        return all(is_text(part) for part in content)
    return not isinstance(content, dict) or content.get("type") == "text"


def size(value: object) -> int:
    """A token is at least a byte, whichever tokenizer the model has."""
    return len(json.dumps(value, ensure_ascii=False).encode(errors="replace"))


def count(data: dict[str, Any], name: str) -> int:
    value = data[name]
    # Some providers take 0 or -1 for no limit.
    if type(value) is not int or not 0 < value < 2**31:
        raise HTTPException(400, f"{name} must be a whole number from 1 to 2^31 - 1")
    return value


def tokens(usage: Any) -> int:
    return int(max(usage.total_tokens or 0, (usage.prompt_tokens or 0) + (usage.completion_tokens or 0)))


class TokenBudget(CustomLogger):
    def __init__(self) -> None:
        super().__init__()
        self.quotas = tallyline.AsyncClient()
        # For each call that is under way: its hold, what it reserved, and the task that ends it if LiteLLM never does.
        self.calls: dict[str, tuple[tallyline.AsyncHold, int, asyncio.Task[None]]] = {}

    async def async_pre_call_hook(
        self, user_api_key_dict: UserAPIKeyAuth, cache: object, data: dict[str, Any], call_type: str
    ) -> dict[str, Any]:
        most = bound(data, call_type)
        try:
            # The hold outlasts the longest call, so that there is time to settle it.
            hold = await self.quotas.reserve(trackers(user_api_key_dict), most, ttl=LONGEST_CALL_SECONDS + 60)
        except tallyline.ExhaustedError as error:
            headers = {"retry-after": str(error.retry_after)} if error.retry_after else None
            raise HTTPException(429, f"the call may use {most} tokens, and {error}", headers) from error
        except tallyline.TallylineError as error:
            logger.error("a call is refused, since its budget cannot be checked: %s", error)
            raise HTTPException(503, "the token budget cannot be checked") from error
        # A caller can choose its own `litellm_call_id`, so that must not name the hold.
        name = uuid.uuid4().hex
        self.calls[name] = hold, most, asyncio.create_task(self.settle_when_overdue(name))
        data.setdefault("metadata", {})[HOLD_KEY] = name
        return data

    async def async_log_success_event(
        self, kwargs: dict[str, Any], response_obj: object, start_time: object, end_time: object
    ) -> None:
        """For a stream, this comes after its last chunk, or when its caller has left."""
        usage = getattr(response_obj, "usage", None)
        await self.settle(kwargs["litellm_params"].get("metadata"), (tokens(usage) or None) if usage else None)

    async def async_post_call_failure_hook(
        self,
        request_data: dict[str, Any],
        original_exception: Exception,
        user_api_key_dict: UserAPIKeyAuth,
        traceback_str: str | None = None,
    ) -> None:
        """This comes once, after the last retry. `async_log_failure_event` can come while a retry is still to run."""
        # A stream that broke has used what it delivered. Any other failure is free.
        usage = request_data.get("combined_usage_object")
        await self.settle(request_data.get("metadata"), tokens(usage) if getattr(usage, "completion_tokens", 0) else 0)

    async def settle_when_overdue(self, name: str) -> None:
        await asyncio.sleep(LONGEST_CALL_SECONDS)
        await self.settle({HOLD_KEY: name}, None)

    async def settle(self, metadata: object, used: int | None) -> None:
        """Ends the hold that `metadata` names. If the usage is not known, the call is charged all that it reserved."""
        name = str(metadata.get(HOLD_KEY)) if isinstance(metadata, dict) else None
        if name not in self.calls:
            return
        hold, most, overdue = self.calls.pop(name)
        if overdue is not asyncio.current_task():
            overdue.cancel()
        used = most if used is None else used
        try:
            await hold.settle(used)
        except tallyline.TallylineError as error:
            logger.error("%d tokens may not be counted: %s", used, error)


budget = TokenBudget()
