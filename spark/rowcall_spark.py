"""Calls a job that rowcall has deployed with `spark: true`. Needs boto3, pandas and pyarrow.

    pii = rowcall_spark.job_udf("<the stack output RowcallSparkFunctionArnPii>")
    df.withColumn("pii", pii("message"))

Run as a script, it prints the statements that make the job a function of Unity Catalog:

    python rowcall_spark.py FUNCTION_ARN SERVICE_CREDENTIAL
"""

import inspect
import json
import sys


def connect(arn):
    """Returns a function that sends one request to the job's Lambda function."""
    import boto3
    from botocore.config import Config

    if not arn.startswith("arn:"):
        raise ValueError(f"{arn!r} is no ARN. Give the stack output RowcallSparkFunctionArn<Job>.")
    config = Config(read_timeout=910, retries={"mode": "standard", "max_attempts": 10})
    client = boto3.Session().client("lambda", region_name=arn.split(":")[3], config=config)

    def send(**request):
        payload = json.dumps({"format": 1, **request}, ensure_ascii=False).encode()
        response = client.invoke(FunctionName=arn, Payload=payload)
        reply = json.load(response["Payload"])
        if "FunctionError" in response or "error" in reply:
            raise RuntimeError(f"rowcall: {reply.get('error') or reply.get('errorMessage')}")
        return reply

    return send


def answer_all(send, rows, batch_rows):
    """Each row is the JSON array of its arguments. Each answer is the JSON {"value": ...}, or None."""
    answers, open_rows, stalls = [], None, 0
    while len(answers) < len(rows):
        batch, room = [], 5_000_000  # Lambda takes 6 MB.
        for row in rows[len(answers) : len(answers) + batch_rows]:
            room -= len(row.encode())
            if room < 0:
                break
            batch.append(json.loads(row))
        if not batch:  # This row is too large to send, so it fails.
            answers.append(None)
            continue
        reply = send(rows=batch)
        answers += reply.get("answers", [])
        stalls = stalls + 1 if open_rows and reply.get("unfinished", 0) >= open_rows else 0
        open_rows = reply.get("unfinished")
        if stalls == 3:
            raise RuntimeError("rowcall: no row was answered in 12 minutes. Check the provider and the job's quota.")
    return answers


def answer_series(arn, batch_rows, batches):
    import pandas

    send = connect(arn)
    for rows in batches:
        yield pandas.Series(answer_all(send, rows.tolist(), batch_rows), dtype=object)


def job_udf(arn):
    """Returns a function of columns. Its result has the type of the job's schema, and is null where a row fails."""
    from typing import Iterator

    import pandas
    from pyspark import cloudpickle
    from pyspark.sql import functions

    job = connect(arn)()
    # The executors then need no copy of this file.
    if __name__ != "__main__":
        cloudpickle.register_pickle_by_value(sys.modules[__name__])

    # JSON goes both ways, because pandas has no null struct and rounds integers beside a null.
    @functions.pandas_udf("string")
    def rowcall(batches: Iterator[pandas.Series]) -> Iterator[pandas.Series]:
        return answer_series(arn, job["batchRows"], batches)

    def call(*columns):
        if len(columns) != len(job["columns"]):
            raise TypeError(f"{job['name']} takes {len(job['columns'])} columns: {', '.join(job['columns'])}.")
        texts = [(functions.col(given) if isinstance(given, str) else given).cast("string") for given in columns]
        row = functions.to_json(functions.array(*texts))
        return functions.from_json(rowcall(row), f"value {job['type']}", {"mode": "FAILFAST"})["value"]

    return call


def unity_catalog_sql(arn, credential):
    """Returns two statements: a batch Python UDF over JSON, and the typed function that queries call."""
    job = connect(arn)()
    name, arguments = job["name"], [quoted(column) for column in job["columns"]]
    schema = f"value {job['type']}".replace("\\", "\\\\").replace("'", "\\'")
    helpers = "\n".join(inspect.getsource(helper) for helper in (connect, answer_all, answer_series))
    return [
        f"""CREATE OR REPLACE FUNCTION {name}_json(arguments STRING) RETURNS STRING
LANGUAGE PYTHON DETERMINISTIC PARAMETER STYLE PANDAS HANDLER 'handler'
CREDENTIALS ({quoted(credential)} DEFAULT)
AS $$
import json

{helpers}
def handler(batches):
    yield from answer_series({arn!r}, {job["batchRows"]}, batches)
$$""",
        f"""CREATE OR REPLACE FUNCTION {name}({", ".join(f"{argument} STRING" for argument in arguments)})
RETURNS {job["type"]}
RETURN from_json({name}_json(to_json(array({", ".join(arguments)}))), '{schema}', map('mode', 'FAILFAST')).value""",
    ]


def quoted(name):
    return "`" + name.replace("`", "``") + "`"


# Pasted into a notebook, this file is __main__ too.
if __name__ == "__main__" and sys.argv[0].endswith("rowcall_spark.py"):
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    print(";\n\n".join(unity_catalog_sql(*sys.argv[1:])) + ";")
