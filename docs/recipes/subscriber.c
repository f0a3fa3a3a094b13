/* Prints the sequence number, position and intensity of each line that a daemon publishes. */
#include <msgpack.h>
#include <stdio.h>
#include <string.h>
#include <zmq.h>

/* Returns the value of a key, or nil if the map lacks it. */
static msgpack_object get(msgpack_object map, const char *key) {
    for (uint32_t i = 0; map.type == MSGPACK_OBJECT_MAP && i < map.via.map.size; i++) {
        msgpack_object name = map.via.map.ptr[i].key;
        if (name.type == MSGPACK_OBJECT_STR && name.via.str.size == strlen(key) &&
            memcmp(name.via.str.ptr, key, strlen(key)) == 0)
            return map.via.map.ptr[i].val;
    }
    msgpack_object nil = {MSGPACK_OBJECT_NIL, {0}};
    return nil;
}

int main(int argc, char **argv) {
    void *socket = zmq_socket(zmq_ctx_new(), ZMQ_SUB);
    zmq_setsockopt(socket, ZMQ_SUBSCRIBE, "lines", 5);
    if (zmq_connect(socket, argc > 1 ? argv[1] : "tcp://127.0.0.1:5556") != 0) {
        fprintf(stderr, "%s\n", zmq_strerror(zmq_errno()));
        return 1;
    }
    zmq_msg_t frame;
    msgpack_unpacked result;
    zmq_msg_init(&frame);
    msgpack_unpacked_init(&result);
    while (zmq_msg_recv(&frame, socket, 0) >= 0) {
        if (zmq_msg_more(&frame)) continue; /* This frame is the topic. */
        const char *body = (const char *)zmq_msg_data(&frame);
        if (msgpack_unpack_next(&result, body, zmq_msg_size(&frame), NULL) != MSGPACK_UNPACK_SUCCESS) continue;
        unsigned long long sequence = get(result.data, "sequence").via.u64;
        msgpack_object lines = get(result.data, "lines");
        for (uint32_t i = 0; lines.type == MSGPACK_OBJECT_ARRAY && i < lines.via.array.size; i++) {
            msgpack_object line = lines.via.array.ptr[i];
            printf("%llu %.9g %.9g\n", sequence, get(line, "position").via.f64, get(line, "intensity").via.f64);
        }
        fflush(stdout);
    }
    return 0;
}
