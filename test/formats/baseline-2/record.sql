CREATE TABLE public.kilonova_migrations (
    version text NOT NULL,
    name text NOT NULL,
    format integer NOT NULL,
    "position" bigint NOT NULL,
    applied_at timestamp with time zone DEFAULT now() NOT NULL
);
ALTER TABLE public.kilonova_migrations ALTER COLUMN "position" ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.kilonova_migrations_position_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
INSERT INTO public.kilonova_migrations OVERRIDING SYSTEM VALUE VALUES ('20261224173241', 'baseline', 1, 1, '2026-12-24 17:32:46.29156+00');
ALTER TABLE ONLY public.kilonova_migrations
    ADD CONSTRAINT kilonova_migrations_pkey PRIMARY KEY (version);
