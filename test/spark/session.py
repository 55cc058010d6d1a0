"""One Spark session. Runs each line of stdin, a JSON string of Python, and writes its `result` to descriptor 3."""

import json
import os
import sys
import traceback

from pyspark.sql import SparkSession

jars, module_folder = sys.argv[1:]
# Only the driver can import it, as on a cluster.
sys.path.append(module_folder)

spark = SparkSession.builder.master("local[3,2]").config(map={
    "spark.driver.extraClassPath": f"{jars}/*",
    "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.shuffle.partitions": "1",
    "spark.databricks.delta.snapshotPartitions": "1",
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}).getOrCreate()

names = {"spark": spark, "rows": lambda frame: [row.asDict(recursive=True) for row in frame.collect()]}
with os.fdopen(3, "w") as replies:
    for line in sys.stdin:
        try:
            exec(json.loads(line), names)
            reply = {"result": names.pop("result", None)}
        except Exception:
            reply = {"error": traceback.format_exc()[:6000]}
        print(json.dumps(reply, default=str), file=replies, flush=True)
spark.stop()
