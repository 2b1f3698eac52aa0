-- Each call is one statement, and relies on nothing that a session holds, so a pooler may give it any connection.

-- Sets up the transaction of a statement that writes.
CREATE FUNCTION reweave_begin_1() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF current_setting('transaction_isolation') <> 'read committed' THEN
        RAISE invalid_authorization_specification USING MESSAGE =
            'commits need read committed; set default_transaction_isolation to that for this role';
    END IF;
    IF current_setting('synchronous_commit') = 'off' THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;
    PERFORM set_config('lock_timeout', '8s', true);
END $$;

-- After a failover, a pooler's connection may lead to a standby, which lags.
CREATE FUNCTION reweave_on_primary_1() RETURNS void LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF pg_is_in_recovery() THEN
        RAISE read_only_sql_transaction USING MESSAGE = 'this server is a standby';
    END IF;
END $$;

-- The first entries of several spans. Being stable, it sees them all at one moment.
-- Its plan is made once, and must suit the table however much that grows.
CREATE FUNCTION reweave_read_1(starts bytea[], ends bytea[], limits bigint[], wants_values boolean[])
RETURNS TABLE (found_key bytea, found_value bytea, found_revision bigint, span integer) LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_sort = off SET jit = off AS $$
BEGIN
    PERFORM reweave_on_primary_1();
    FOR i IN 1..cardinality(starts) LOOP
        RETURN QUERY SELECT key, CASE WHEN wants_values[i] THEN value ELSE '' END, revision, i FROM reweave_entries
        WHERE key >= starts[i] AND key < ends[i] ORDER BY key LIMIT limits[i];
    END LOOP;
END $$;

-- The first entries of a span, with a jump over each common prefix. A key's text ends at a zero byte.
CREATE FUNCTION reweave_skim_1(unread bytea, span_end bytea, prefix_length integer, delimiter bytea, most bigint)
RETURNS TABLE (found_key bytea, found_value bytea, found_revision bigint) LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_sort = off SET jit = off AS $$
DECLARE
    zero CONSTANT bytea := decode('00', 'hex');
    last_byte CONSTANT integer := length(delimiter) - 1;
    past_delimiter CONSTANT bytea := set_byte(delimiter, last_byte, get_byte(delimiter, last_byte) + 1);
    rest bytea;
    delimiter_at integer;
BEGIN
    PERFORM reweave_on_primary_1();
    WHILE most > 0 LOOP
        SELECT key, value, revision INTO found_key, found_value, found_revision FROM reweave_entries
        WHERE key >= unread AND key < span_end ORDER BY key LIMIT 1;
        EXIT WHEN NOT FOUND;
        RETURN NEXT;
        most := most - 1;

        rest := substr(found_key, prefix_length + 1) || zero;
        delimiter_at := position(delimiter IN substr(rest, 1, position(zero IN rest)));
        IF delimiter_at = 0 THEN
            unread := found_key || zero;
        ELSE
            unread := substr(found_key, 1, prefix_length + delimiter_at - 1) || past_delimiter;
        END IF;
    END LOOP;
END $$;

-- Commits a lead and its riders. Each check and each write names its batch: 0 for the lead, and riders from 1.
-- Checks are as in schema.sql. It gives no row if the lead fails. Otherwise it gives one for each rider that is
-- refused, with what its key holds, and then one for the lead with the commit's revision.
CREATE FUNCTION reweave_group_1(
    locks integer[], exclusive boolean[],
    checkers integer[], checked bytea[], ends bytea[], revisions bigint[],
    writers integer[], keys bytea[], vals bytea[],
    rider_keys bytea[], floors bytea[], newest bigint[]
) RETURNS TABLE (batch integer, found_value bytea, found_revision bigint) LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE
    refused integer[] := '{}';
    kept_keys bytea[] := '{}';
    kept_vals bytea[] := '{}';
BEGIN
    PERFORM reweave_begin_1();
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
            IF checkers[i] = 0 THEN
                RETURN;
            END IF;
            refused := refused || checkers[i];
        END IF;
    END LOOP;
    FOR i IN 1..cardinality(rider_keys) LOOP
        SELECT value, revision INTO found_value, found_revision FROM reweave_entries WHERE key = rider_keys[i];
        IF i = ANY(refused) OR found_value < floors[i] OR found_revision > newest[i] THEN
            refused := refused || i;
            batch := i;
            RETURN NEXT;
        END IF;
    END LOOP;

    FOR i IN 1..cardinality(keys) LOOP
        IF writers[i] <> ALL(refused) THEN
            kept_keys := array_append(kept_keys, keys[i]);
            kept_vals := array_append(kept_vals, vals[i]);
        END IF;
    END LOOP;
    batch := 0;
    found_value := NULL;
    found_revision := reweave_commit_1('{}', '{}', '{}', '{}', '{}', kept_keys, kept_vals);
    RETURN NEXT;
END $$;
