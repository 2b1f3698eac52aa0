"""What S3 has answered, as a word that a test can compare."""

from collections.abc import Callable

from botocore.exceptions import ClientError


def outcome(call: Callable[..., object], **arguments: object) -> object:
    try:
        return call(**arguments) and "OK"
    except ClientError as error:
        return error.response["Error"]["Code"]
