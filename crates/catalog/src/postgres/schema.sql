-- Format 1. A later one adds a function with another number, and drops this.
-- feed.sql later replaces the sequence, and the function's body.
CREATE TABLE reweave_entries (key bytea PRIMARY KEY, value bytea NOT NULL, revision bigint NOT NULL);
CREATE SEQUENCE reweave_revision;

-- A whole batch in one statement, so that a client that pauses holds no lock.
-- A check has a key and a revision (0 for absent, -1 for any), or a key and the end of a span that must be empty.
CREATE FUNCTION reweave_commit_1(
    locks integer[], exclusive boolean[], checked bytea[], ends bytea[], revisions bigint[], keys bytea[], vals bytea[]
) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    found_revision bigint;
    new_revision bigint;
BEGIN
    FOR i IN 1..cardinality(locks) LOOP
        IF exclusive[i] THEN
            PERFORM pg_advisory_xact_lock(1381455408, locks[i]);
        ELSE
            PERFORM pg_advisory_xact_lock_shared(1381455408, locks[i]);
        END IF;
    END LOOP;
    -- Under read committed, each statement from here on sees all that the locks' last holders wrote.
    FOR i IN 1..cardinality(checked) LOOP
        IF ends[i] IS NULL THEN
            SELECT revision INTO found_revision FROM reweave_entries WHERE key = checked[i];
        ELSE
            SELECT revision INTO found_revision FROM reweave_entries
            WHERE key >= checked[i] AND key < ends[i] ORDER BY key LIMIT 1;
        END IF;
        IF coalesce(found_revision, 0) <> revisions[i] AND (revisions[i] >= 0 OR found_revision IS NULL) THEN
            RETURN NULL;
        END IF;
    END LOOP;
    new_revision := nextval('reweave_revision');
    FOR i IN 1..cardinality(keys) LOOP
        IF vals[i] IS NULL THEN
            DELETE FROM reweave_entries WHERE key = keys[i];
        ELSE
            INSERT INTO reweave_entries VALUES (keys[i], vals[i], new_revision)
            ON CONFLICT (key) DO UPDATE SET value = excluded.value, revision = excluded.revision;
        END IF;
    END LOOP;
    RETURN new_revision;
END $$;
