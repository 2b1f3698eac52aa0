// Reads objects as an application in a pod does: AWS's Go SDK finds the endpoint and the credentials by itself.
//
//	reader BUCKET/KEY...
//
// It prints a line for each: the object's text, or the code of the error.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"strings"

	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go"
)

func read(client *s3.Client, path string) (string, error) {
	bucket, key, _ := strings.Cut(path, "/")
	object, err := client.GetObject(context.Background(), &s3.GetObjectInput{Bucket: &bucket, Key: &key})
	var refusal smithy.APIError
	if errors.As(err, &refusal) {
		return refusal.ErrorCode(), nil
	}
	if err != nil {
		return "", err
	}
	text, err := io.ReadAll(object.Body)
	return string(text), err
}

func main() {
	// Without these, the SDK would turn to AWS.
	needed := []string{"AWS_ENDPOINT_URL_S3", "AWS_EC2_METADATA_DISABLED"}
	if os.Getenv("AWS_ROLE_ARN") != "" {
		needed = append(needed, "AWS_ENDPOINT_URL_STS")
	}
	for _, name := range needed {
		if os.Getenv(name) == "" {
			log.Fatal("set ", name)
		}
	}
	settings, err := config.LoadDefaultConfig(context.Background())
	if err != nil {
		log.Fatal(err)
	}
	client := s3.NewFromConfig(settings)
	for _, path := range os.Args[1:] {
		text, err := read(client, path)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(text)
	}
}
