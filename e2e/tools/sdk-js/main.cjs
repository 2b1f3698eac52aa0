// Uses a gateway through AWS's JavaScript SDK, with its default settings but for retries.
//
//   node main.cjs ENDPOINT FILE
//
// It stores the file in the bucket "data" under several keys, and checks that each reads back the same.

const assert = require("node:assert");
const fs = require("node:fs");
const { Readable } = require("node:stream");
const { S3 } = require("@aws-sdk/client-s3");

const [endpoint, file] = process.argv.slice(2);
const Bucket = "data";
const s3 = new S3({
  endpoint,
  region: "us-east-1",
  credentials: { accessKeyId: process.env.AWS_ACCESS_KEY_ID, secretAccessKey: process.env.AWS_SECRET_ACCESS_KEY },
  maxAttempts: 1,
});

async function putInParts(Key, bodies) {
  const { UploadId } = await s3.createMultipartUpload({ Bucket, Key, ChecksumAlgorithm: "CRC32" });
  const Parts = [];
  for (const Body of bodies) {
    const PartNumber = Parts.length + 1;
    const { ETag, ChecksumCRC32 } = await s3.uploadPart({ Bucket, Key, UploadId, PartNumber, Body });
    Parts.push({ PartNumber, ETag, ChecksumCRC32 });
  }
  await s3.completeMultipartUpload({ Bucket, Key, UploadId, MultipartUpload: { Parts } });
}

async function main() {
  const data = fs.readFileSync(file);

  await s3.putObject({ Bucket, Key: "empty", Body: "" });
  // Each buffer that a stream yields becomes one chunk.
  await s3.putObject({ Bucket, Key: "buffer", Body: Readable.from([data]), ContentLength: data.length });
  await s3.putObject({ Bucket, Key: "stream", Body: fs.createReadStream(file), ChecksumAlgorithm: "SHA256" });
  await putInParts("parts", [data.subarray(0, -1000), data.subarray(-1000)]);
  await s3.copyObject({ Bucket, Key: "copy", CopySource: "data/buffer" });

  for (const Key of ["buffer", "stream", "parts", "copy"]) {
    const { Body } = await s3.getObject({ Bucket, Key });
    assert(data.equals(await Body.transformToByteArray()), `${Key} reads back differently`);
  }
  for (const { Key } of (await s3.listObjectsV2({ Bucket })).Contents) {
    console.log(Key);
  }
}

main();
