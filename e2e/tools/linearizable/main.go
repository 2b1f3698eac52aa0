// Reads a history of requests as JSON, and fails unless each key behaved as one register.
package main

import (
	"encoding/json"
	"fmt"
	"os"
	"time"

	"github.com/anishathalye/porcupine"
)

// A delete writes the empty value. A write with no answer has an End after every other request's.
type request struct {
	Client     int
	Key, Value string
	Write      bool
	Start, End int64
}

var register = porcupine.Model{
	Init: func() any { return "" },
	Step: func(state, input, _ any) (bool, any) {
		one := input.(request)
		return one.Write || one.Value == state, one.Value
	},
}

func main() {
	var history []request
	if err := json.NewDecoder(os.Stdin).Decode(&history); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(2)
	}
	byKey := map[string][]porcupine.Operation{}
	for _, one := range history {
		operation := porcupine.Operation{ClientId: one.Client, Input: one, Call: one.Start, Return: one.End}
		byKey[one.Key] = append(byKey[one.Key], operation)
	}
	for key, operations := range byKey {
		if verdict := porcupine.CheckOperationsTimeout(register, operations, time.Minute); verdict != porcupine.Ok {
			fmt.Printf("key %s: %s\n", key, verdict)
			os.Exit(1)
		}
	}
}
