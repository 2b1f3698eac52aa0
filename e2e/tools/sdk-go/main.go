// Uses a gateway through AWS's Go SDK, with its default settings but for retries.
//
//	sdk-go ENDPOINT FILE
//
// It stores the file in the bucket "data" under several keys, and checks that each reads back the same.
package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log"
	"os"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
)

var (
	ctx    = context.Background()
	bucket = aws.String("data")
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func connect(endpoint string) *s3.Client {
	keys := aws.Credentials{
		AccessKeyID:     os.Getenv("AWS_ACCESS_KEY_ID"),
		SecretAccessKey: os.Getenv("AWS_SECRET_ACCESS_KEY"),
	}
	return s3.New(s3.Options{
		BaseEndpoint: &endpoint,
		Region:       "us-east-1",
		Credentials:  aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) { return keys, nil }),
		Retryer:      aws.NopRetryer{},
		// These two are what the SDK's config package sets, which would also look for credentials on the network.
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenSupported,
		ResponseChecksumValidation: aws.ResponseChecksumValidationWhenSupported,
	})
}

func putInParts(client *s3.Client, key *string, parts ...[]byte) {
	algorithm := types.ChecksumAlgorithmCrc32
	upload := must(client.CreateMultipartUpload(ctx, &s3.CreateMultipartUploadInput{
		Bucket: bucket, Key: key, ChecksumAlgorithm: algorithm,
	}))
	var done types.CompletedMultipartUpload
	for index, part := range parts {
		number := aws.Int32(int32(index + 1))
		sent := must(client.UploadPart(ctx, &s3.UploadPartInput{
			Bucket: bucket, Key: key, UploadId: upload.UploadId, PartNumber: number, Body: bytes.NewReader(part),
		}))
		done.Parts = append(done.Parts, types.CompletedPart{
			PartNumber: number, ETag: sent.ETag, ChecksumCRC32: sent.ChecksumCRC32,
		})
	}
	must(client.CompleteMultipartUpload(ctx, &s3.CompleteMultipartUploadInput{
		Bucket: bucket, Key: key, UploadId: upload.UploadId, MultipartUpload: &done,
	}))
}

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: sdk-go ENDPOINT FILE")
	}
	client := connect(os.Args[1])
	data := must(os.ReadFile(os.Args[2]))

	must(client.PutObject(ctx, &s3.PutObjectInput{Bucket: bucket, Key: aws.String("empty"), Body: bytes.NewReader(nil)}))
	must(client.PutObject(ctx, &s3.PutObjectInput{Bucket: bucket, Key: aws.String("buffer"), Body: bytes.NewReader(data)}))
	must(client.PutObject(ctx, &s3.PutObjectInput{
		Bucket: bucket, Key: aws.String("stream"), Body: must(os.Open(os.Args[2])),
		ChecksumAlgorithm: types.ChecksumAlgorithmSha256,
	}))
	putInParts(client, aws.String("parts"), data[:len(data)-1000], data[len(data)-1000:])
	must(client.CopyObject(ctx, &s3.CopyObjectInput{
		Bucket: bucket, Key: aws.String("copy"), CopySource: aws.String("data/buffer"),
	}))

	for _, key := range []string{"buffer", "stream", "parts", "copy"} {
		object := must(client.GetObject(ctx, &s3.GetObjectInput{Bucket: bucket, Key: &key}))
		if !bytes.Equal(must(io.ReadAll(object.Body)), data) {
			log.Fatalf("%s reads back differently", key)
		}
	}
	for _, entry := range must(client.ListObjectsV2(ctx, &s3.ListObjectsV2Input{Bucket: bucket})).Contents {
		fmt.Println(*entry.Key)
	}
}
