-- The first follower runs this, as one transaction. From then on every process's commits are logged.

SET LOCAL lock_timeout = '8s';

-- This waits for the commits that have a revision. Those still to get one under the old function then find no
-- sequence, and fail. So none goes unlogged.
ALTER SEQUENCE reweave_revision RENAME TO reweave_unlogged_revision;
CREATE TABLE reweave_feed_start AS
SELECT CASE WHEN is_called THEN last_value ELSE 0 END AS revision FROM reweave_unlogged_revision;
DROP SEQUENCE reweave_unlogged_revision;

CREATE SEQUENCE reweave_feed_revision;
SELECT setval('reweave_feed_revision', revision + 1, false) FROM reweave_feed_start;
CREATE VIEW reweave_revision AS SELECT last_value, is_called FROM reweave_feed_revision;

-- One row for each revision. Its arrays run side by side, and are empty if no commit has that revision.
CREATE TABLE reweave_feed (
    revision bigint PRIMARY KEY,
    keys bytea[] NOT NULL DEFAULT '{}',
    vals bytea[] NOT NULL DEFAULT '{}',
    replaced bytea[] NOT NULL DEFAULT '{}'
) WITH (toast_tuple_target = 8160);
-- Uncompressed, they cost a commit less, and their stored size is what a follower will receive.
ALTER TABLE reweave_feed
    ALTER keys SET STORAGE EXTERNAL, ALTER vals SET STORAGE EXTERNAL, ALTER replaced SET STORAGE EXTERNAL;

-- No row above this has been trimmed. A sequence is read as it is now, so that holds in any snapshot.
CREATE VIEW reweave_forgotten AS
SELECT greatest(revision, last_value - 200000) AS revision FROM reweave_feed_start, reweave_feed_revision;

-- A revision below which every commit has ended. Its row makes it durable: a crash can take back a bare number.
CREATE FUNCTION reweave_horizon() RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    horizon bigint;
BEGIN
    FOR table_lock IN 0..255 LOOP
        PERFORM pg_advisory_xact_lock(1381455408, table_lock);
    END LOOP;
    horizon := nextval('reweave_feed_revision');
    INSERT INTO reweave_feed VALUES (horizon) ON CONFLICT DO NOTHING;
    RETURN horizon;
END $$;

-- As in schema.sql, up to the revision.
CREATE OR REPLACE FUNCTION reweave_commit_1(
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

    -- A revision belongs to whoever writes its row. A follower may have given this one up for lost.
    -- The subquery hides the number of keys from the planner, which would otherwise plan this anew for each commit.
    WHILE new_revision IS NULL LOOP
        INSERT INTO reweave_feed VALUES (
            nextval('reweave_feed_revision'), keys, vals,
            ARRAY(SELECT (SELECT value FROM reweave_entries WHERE key = written) FROM unnest((SELECT keys)) AS written)
        ) ON CONFLICT DO NOTHING RETURNING revision INTO new_revision;
    END LOOP;
    FOR i IN 1..cardinality(keys) LOOP
        IF vals[i] IS NULL THEN
            DELETE FROM reweave_entries WHERE key = keys[i];
        ELSE
            INSERT INTO reweave_entries VALUES (keys[i], vals[i], new_revision)
            ON CONFLICT (key) DO UPDATE SET value = excluded.value, revision = excluded.revision;
        END IF;
    END LOOP;

    -- Commits trim the table, so that it stays bounded with no follower. One at a time does, and none waits its turn.
    IF new_revision % 256 = 0 THEN
        IF pg_try_advisory_xact_lock(1381455408, -1) THEN
            EXECUTE 'DELETE FROM reweave_feed WHERE revision <= $1' USING (SELECT revision FROM reweave_forgotten);
        END IF;
    END IF;
    RETURN new_revision;
END $$;
