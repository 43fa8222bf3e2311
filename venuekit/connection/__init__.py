"""The tasks that keep a connection to a venue open, and drive its I/O-free session.

    supervisor             which topics are on the connection; reconnect.py opens and replaces it
    └─ connection          one open socket, whose tasks end together when any of them fails
       ├─ reader           socket → session → streams
       ├─ pinger           the venue's heartbeat, and pings for evidence that we are current
       ├─ watchdog         gives up a dead socket, and finds subscriptions that are too silent
       ├─ resyncers        one for each subscription: subscribe, fetch snapshots, probe, retry
       ├─ requester        batches and paces subscribe requests
       ├─ sender           answers the venue's own probes
       ├─ notices          subscribes to the venue's announcements of halts
       ├─ supplementer     polls, and subscribes to shared streams, for what tickers lack
       └─ clock check      reads the venue's time when its messages' times shift

The tasks talk over bounded memory channels:

    channel        from → to                 holds   when it is full
    requests       resyncers → requester     1,024   The resyncer waits.
    replies        reader → sender              16   The reply is dropped: it would say nothing new.
    probes         watchdog → resyncer           0   The resyncer is busy; ask again in a second.
    clock checks   watchdog → clock check        0   One is under way; ask again in a second.

The reader applies each message itself and puts events straight into the streams' queues, since a
task in between would cost more than the message. It waits only for a stream that has asked it to
(backpressure.py). One timer for the whole feed lets trust lapse (trust_timer.py).
"""
