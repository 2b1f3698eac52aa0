// Reads a history of requests as JSON, and fails unless some order of each place's requests explains all their answers.
//
// A place is one key, and its bucket. An access key is a place too, with a value while it is valid.
package main

import (
	"encoding/json"
	"fmt"
	"os"
	"time"

	"github.com/anishathalye/porcupine"
)

// A request with no answer has an End after every other request's.
type request struct {
	Client int
	Place  string
	// One of get, put, make and remove. The last two are the bucket's. A delete puts the empty value.
	Verb  string
	Value string
	// S3's error code, "" for success, or "unknown".
	Outcome    string
	Start, End int64
}

type place struct {
	hasBucket bool
	value     string
}

// What the request leaves, and its outcome.
func (before place) after(one request) (place, string) {
	switch {
	case one.Verb == "make":
		return place{true, before.value}, ""
	case !before.hasBucket:
		return before, "NoSuchBucket"
	case one.Verb == "put":
		return place{true, one.Value}, ""
	case one.Verb == "remove" && before.value != "":
		return before, "BucketNotEmpty"
	case one.Verb == "remove":
		return place{}, ""
	case one.Value != before.value:
		return before, "another value"
	}
	return before, ""
}

var model = porcupine.Model{
	Init: func() any { return place{hasBucket: true} },
	Step: func(state, input, _ any) (bool, any) {
		one := input.(request)
		next, outcome := state.(place).after(one)
		return one.Outcome == outcome || one.Outcome == "unknown", next
	},
}

func main() {
	var history []request
	if err := json.NewDecoder(os.Stdin).Decode(&history); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(2)
	}
	byPlace := map[string][]porcupine.Operation{}
	for _, one := range history {
		operation := porcupine.Operation{ClientId: one.Client, Input: one, Call: one.Start, Return: one.End}
		byPlace[one.Place] = append(byPlace[one.Place], operation)
	}
	for name, operations := range byPlace {
		if verdict := porcupine.CheckOperationsTimeout(model, operations, time.Minute); verdict != porcupine.Ok {
			fmt.Printf("%s: %s\n", name, verdict)
			os.Exit(1)
		}
	}
}
