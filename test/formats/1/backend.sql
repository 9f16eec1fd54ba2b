CREATE TABLE public.kilonova_backend (
    format integer NOT NULL
);
CREATE UNLOGGED TABLE public.kilonova_rate_limits (
    key text NOT NULL,
    count integer NOT NULL,
    ends_at timestamp with time zone NOT NULL
);
CREATE TABLE public.kilonova_sessions (
    key text NOT NULL,
    data jsonb NOT NULL,
    expires_at bigint NOT NULL
);
INSERT INTO public.kilonova_backend VALUES (1);
INSERT INTO public.kilonova_sessions VALUES ('stored:39cb831808c8d3863b34175449f29adb83e2db764d5a2223d77ede636d9f7d26', '{"format": "1", "secret": "54t8aakmb6WuBqzOIDAuxvEBB46oQsm61T6iOI6ei70", "v:user": "{\"id\":7,\"name\":\"Zoë\"}", "created": "1797744567673", "f:notice": "\"Welcome\""}', 1797748167674);
ALTER TABLE ONLY public.kilonova_rate_limits
    ADD CONSTRAINT kilonova_rate_limits_pkey PRIMARY KEY (key);
ALTER TABLE ONLY public.kilonova_sessions
    ADD CONSTRAINT kilonova_sessions_pkey PRIMARY KEY (key);
CREATE INDEX kilonova_sessions_expires_at_index ON public.kilonova_sessions USING btree (expires_at);
